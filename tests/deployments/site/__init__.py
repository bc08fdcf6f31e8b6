"""What the servers of these tests have, besides tests.app."""
