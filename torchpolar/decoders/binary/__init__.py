"""Decoders of binary codes: from LLRs to the message."""
