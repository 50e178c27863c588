CLASSES = set()


def is_saved(path):
    return False
