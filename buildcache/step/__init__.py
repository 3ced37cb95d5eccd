"""One cached step, for `buildcache run` and `Cache.rule` alike.

    observe -> find -> apply                                    a hit
                    -> prepare -> execute -> judge -> save      a miss

`hit.py` has the stages of a hit, and `miss.py` and `saving.py` those of a miss. `hit.look` and `hit.keys`
make the key, and `miss.judge` decides whether a result may be stored. Executing is left to the caller.
Each stage takes the values that the earlier ones returned.
"""
