"""The first stage: a file of any format as records, each with its place in the file."""
