#!/usr/bin/env python3
"""Times Microsoft SEAL's rotation of a CKKS ciphertext, on one thread. Needs tenseal. Prints one line of JSON.

It is the benchmarks' unit of time across machines: log N 15, 15 data primes, at the top level, with 128-bit security.
"""

import json
import statistics
import timeit

from tenseal import sealapi as seal

DEGREE = 2**15
SCALE_BITS = 40
# The last is the key-switching prime.
PRIME_BITS = [50, *[SCALE_BITS] * 14, 50]
# SEAL's Galois element for a rotation by one slot to the left.
ONE_LEFT = 3
RUNS = 15


def rotation_seconds() -> float:
    parameters = seal.EncryptionParameters(seal.SCHEME_TYPE.CKKS)
    parameters.set_poly_modulus_degree(DEGREE)
    parameters.set_coeff_modulus(seal.CoeffModulus.Create(DEGREE, PRIME_BITS))
    context = seal.SEALContext(parameters, True, seal.SEC_LEVEL_TYPE.TC128)
    generator, key = seal.KeyGenerator(context), seal.GaloisKeys()
    generator.create_galois_keys([ONE_LEFT], key)
    encoder, evaluator = seal.CKKSEncoder(context), seal.Evaluator(context)

    values = [float(slot % 7) for slot in range(DEGREE // 2)]
    message, operand, rotated = seal.Plaintext(), seal.Ciphertext(), seal.Ciphertext()
    encoder.encode(values, 2.0**SCALE_BITS, message)
    seal.Encryptor(context, generator.secret_key()).encrypt_symmetric(message, operand)
    times = timeit.repeat(lambda: evaluator.rotate_vector(operand, 1, key, rotated), number=1, repeat=RUNS)

    seal.Decryptor(context, generator.secret_key()).decrypt(rotated, message)
    pairs = zip(encoder.decode_double(message), values[1:] + values[:1], strict=True)
    if any(abs(got - wanted) > 0.01 for got, wanted in pairs):
        raise SystemExit("error: SEAL's result is not the rotated vector")
    return statistics.median(times)


if __name__ == "__main__":
    print(json.dumps({"rotation_s": rotation_seconds()}))
