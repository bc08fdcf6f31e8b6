"""What a process knows of its surroundings: databases, the project's code, and other processes."""
