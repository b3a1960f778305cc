"""A live job's traffic as a log, its events, its problem and a statement."""
