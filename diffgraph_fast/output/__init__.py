"""What a fit leaves behind: the results folder, its exports and its report."""
