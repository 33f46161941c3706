"""A source or a state from a few sensors, as the mean and the spread of a Gaussian posterior.

recovery.py has the steps in their order. experiment.py checks what is asked, responses.py turns it
into functions of A, and reduced.py holds the rows of the forward map. priors.py and smoothness.py
have the priors, whose size evidence.py chooses. posterior.py and bounds.py give the answer.
"""
