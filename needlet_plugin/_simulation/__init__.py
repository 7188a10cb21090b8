"""The engine that runs every batch of skies, and the user's own skies."""
