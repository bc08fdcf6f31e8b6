"""The signal class, and the receivers connected to it with their filters. No models."""
