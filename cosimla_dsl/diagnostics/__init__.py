"""The checks that need no particular method, and the words for every cause of error.

An interval from a sample assumes that what the sample did not show does not matter. These checks test that against the
model's rules. They know a method only through `methods.base.Method`, so a new method gets them all.
"""
