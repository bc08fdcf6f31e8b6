"""How the states of calls and jobs change. These modules read no database, clock or setting."""
