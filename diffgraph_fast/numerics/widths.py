"""The numbers of columns at which the table analysis changes to a cheaper method."""

# Up to here the model may hold faint links, the Hessian is sampled for all pairs, and a test can condition on
# all columns. A wider table's search starts from the model's links.
NARROW = 64
# Up to here every pair is examined directly. A wider table is screened for promising pairs first.
UNSCREENED = 200
# Up to here a precision matrix of all the columns is estimated, where one is useful.
FULL_PRECISION = 500
# Up to here D x D arrays are affordable. A wider table gets sparse results.
DENSE = 2000
