"""Shard, dual and sampler, their leases and recovery, and their Ray actors."""
