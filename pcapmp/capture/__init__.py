"""Files to batches of decoded packets."""
