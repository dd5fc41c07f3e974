"""Two streams of packets to an arrival and a departure for each packet."""
