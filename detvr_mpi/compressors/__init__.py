"""Unbiased compressors: each draws, encodes, decodes and knows its variance matrix."""
