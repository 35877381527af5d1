"""What every model of the zoo is made of: a `Model`, its `Family` and its `Recipe`."""
