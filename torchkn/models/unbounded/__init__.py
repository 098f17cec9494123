"""Modified Kneser-Ney of unlimited order, on a suffix automaton."""
