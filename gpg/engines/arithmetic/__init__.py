"""The compiled loops, and the vector layout of their arrays. They know no physics."""
