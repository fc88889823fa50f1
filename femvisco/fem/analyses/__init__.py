"""The analyses, each built on the weak forms of `femvisco.fem.forms`."""
