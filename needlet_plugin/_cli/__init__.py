"""The ``needlet`` command."""
