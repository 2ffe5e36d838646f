"""One schema for flags, project files and Python keywords. Standard library only."""
