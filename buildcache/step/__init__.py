"""One cached step, for `buildcache run` and `Cache.rule` alike.

    observe -> find -> apply                                    a hit
                    -> prepare -> execute -> judge -> save      a miss

`hit.py` has the first line and `miss.py` the second. A key is made in `hit.py`, by `look` and
`keys`, and a result is refused by `judge` in `miss.py`. Executing is left to the caller.
Each stage takes values and returns another, and none changes what it is given.
"""
