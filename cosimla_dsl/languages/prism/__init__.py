"""The PRISM front end. It translates to the .chain syntax tree, so one checker and one printer serve both."""
