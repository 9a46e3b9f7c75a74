"""The mathematics: codebooks, estimators, designers and the bound. Arrays in, arrays out."""
