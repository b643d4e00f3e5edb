"""What a user can ask for, named as the commands are."""
