"""Readers for each source of spikes, and the NWB result format."""
