"""Text tables that users and other tools write."""
