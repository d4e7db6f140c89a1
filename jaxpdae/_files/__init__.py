"""Reading problem files, data files and saved solutions; progress bars."""
