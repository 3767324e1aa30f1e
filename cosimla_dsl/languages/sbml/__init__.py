"""The SBML front end. It translates a reaction network to the .chain syntax tree."""
