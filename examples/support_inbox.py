"""A support inbox: sort requests by intent, add an intent later, and turn away what is off topic.

With no --data it uses a few requests of its own. Yours go in a CSV file with `text` and `label`.
"""

from collections.abc import Sequence

from absl import app, flags, logging

import keras_aen

DATA = flags.DEFINE_string("data", None, "A table of requests to learn first.")
ENCODER = flags.DEFINE_string("encoder", "all-MiniLM-L6-v2", "A model on the hub, or a folder.")

AT_FIRST = {
    "delivery": [
        "Where is my parcel?",
        "My order still hasn't arrived",
        "When will you ship my package?",
        "The tracking page has not changed for a week",
        "Can I get it delivered by Friday?",
        "The courier says it was delivered, but nothing is here",
        "How long does shipping take?",
        "my delivery is late again",
    ],
    "refund": [
        "I want my money back",
        "How do I return these shoes for a refund?",
        "You charged me twice, please pay one back",
        "When will the refund reach my account?",
        "It arrived broken and I'd like to be reimbursed",
        "Can I send this back and get repaid?",
        "I cancelled last week and have seen no money yet",
        "refund please, wrong size",
    ],
}
LATER = {
    "login": [
        "I forgot my password",
        "I can't sign in to my account",
        "The reset link doesn't work",
        "My account is locked after too many tries",
        "I never get the verification code",
        "It says that my username is unknown",
        "How do I change my password?",
        "the app keeps logging me out",
    ],
}
INBOX = [
    "Has my package been sent yet?",
    "Please give me a refund for this order 😠",
    "My password isn't accepted any more",
    "Who won the football match between Spain and Italy in 1994?",
]


def labelled(intents: dict[str, list[str]]) -> tuple[list[str], list[str]]:
    texts = [text for requests in intents.values() for text in requests]
    return texts, [intent for intent, requests in intents.items() for _ in requests]


def sort_inbox(model: keras_aen.TaskSequence) -> None:
    found = model.classify(INBOX)
    for text, label, is_known in zip(INBOX, found.label, found.known, strict=True):
        print(f"  {label if is_known else '(for a person)':<16}{text}")


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    model = keras_aen.wrap(keras_aen.backbones.text_encoder(ENCODER.value))
    first = [DATA.value] if DATA.value else labelled(AT_FIRST)
    model.learn("intents", *first, epochs=0, seed=0, verbose=2)
    sort_inbox(model)

    print("\nA new intent, with none of the earlier requests:")
    model.extend("intents", *labelled(LATER), verbose=2)
    sort_inbox(model)

    (weights,) = model.explain(INBOX[2])
    token, _ = max(weights, key=lambda pair: pair[1])
    print(f"\nIn {INBOX[2]!r}, the token that counted most is {token!r}.")


if __name__ == "__main__":
    app.run(main)
