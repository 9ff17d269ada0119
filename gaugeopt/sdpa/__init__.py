"""Files in the sparse format of SDPA. docs/sdpa.md describes it."""
