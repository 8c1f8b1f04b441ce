"""``adapt``: a change of variables and a sampler under which a mean has the least variance."""
