"""The mathematics: problems, batches, policies and programs. No I/O and no clock."""
