"""One thin file for each command. What they share lies one folder up."""
