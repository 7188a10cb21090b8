"""The model of the sky and of its noise, and skies drawn from it."""
