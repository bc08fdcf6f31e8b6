"""Call Details, the page of one delivery."""
