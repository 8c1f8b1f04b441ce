"""Control variates that are made for the user: polynomial, Stein and martingale."""
