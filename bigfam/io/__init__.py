"""Files in and out, in four rooms: `genotypes`, `tables`, `stores` and `results`. What they share is here."""
