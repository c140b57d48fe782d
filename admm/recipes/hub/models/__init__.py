"""What the tasks build on: a loaded model, the forms that it takes, and its examples."""
