"""The transient, harmonic and modal analyses, which are built on the weak forms of `femvisco.fem.forms`."""
