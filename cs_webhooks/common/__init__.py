"""Small tools that every layer uses. They know nothing of Django or of the rest of the app."""
