"""How far a model is from the best one. `meter` measures it, by a bound or else by a trial."""
