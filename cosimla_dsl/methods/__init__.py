"""The ways to get from a compiled model to estimates, one to a folder, behind the protocol of `base.Method`.

`selection` chooses among them. A method reports its own error terms, and refines itself when `control` asks.
"""
