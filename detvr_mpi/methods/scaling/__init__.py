"""The coordinates in which `adaptive` and `lbfgs` work, so that features need no preparing.

They leave out the features that no row has, centre those that lie far from zero, and give each a
scale. That is a change of variables: f, its regulariser and the weights that users see stay as they
are. `statistics` is the clients' side of choosing them, and `server.scaling` is the server's.
"""
