"""The adaptive method: local searches, hops, CMA-ES and flower pollination in turns.

An *episode* is one turn of one search, and its *kind* says which. The *accounts* hold what each
kind has cost and achieved. Under noise, an *audit* draws many values at a few candidates.
"""
