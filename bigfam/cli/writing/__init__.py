"""The files and the summaries of the commands that write many. Each is imported only when its command runs."""
