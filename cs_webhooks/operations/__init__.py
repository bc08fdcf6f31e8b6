"""What an operator does and asks, for the admin and the commands alike."""
