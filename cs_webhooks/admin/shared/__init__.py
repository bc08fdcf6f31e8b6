"""What several pages use: URLs, permissions, wording, panels and banners."""
