"""What each family of models means by its files. assim finds them through entry points."""
