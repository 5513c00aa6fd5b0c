"""Everything the guarantee rests on. Imports no solver and no other part of the package."""
