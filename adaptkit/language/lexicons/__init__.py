"""How words are said: lexicons, their files, and guesses for the words they lack."""
