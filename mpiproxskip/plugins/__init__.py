"""What methods, compressors and problems share: names, options, state, and who is to blame."""
