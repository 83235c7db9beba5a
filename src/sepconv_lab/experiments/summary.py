def summarise(*a): pass
