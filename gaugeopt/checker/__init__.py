"""The one source of a status or a bound. docs/certificates.md says what its proofs mean."""
