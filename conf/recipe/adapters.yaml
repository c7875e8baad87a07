# A prior and a speaker space for a checkpoint. It is the default when train is given one as model=.
_target_: adaptkit.training.AdapterRecipe
rank: 32                  # Of each layer's shared adapter
dimensions: 8             # Of the speaker space
rate: 0.0003              # Adam's greatest learning rate
epochs: 3
utterances: 4             # For each step, among all the processes
speeds: [0.9, 0.95, 1.0, 1.05, 1.1]
degraded: 0.25            # An utterance's chance of a room, noise and a channel
anonymous: 0.3            # Its chance of being heard as the average speaker's
