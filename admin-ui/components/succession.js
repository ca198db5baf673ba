// How a successor came from the service before it.

import { moment, number } from '../lib/format.js';
import { facts } from './card.js';
import { chips, digest, wholeDigest } from './marks.js';

/** @import { Succession } from '../lib/types.js' */

/** The batches are the predecessor's, so they are not links. @param {Succession} succession */
export function successionFacts({ service, predecessor, cut, given_up, signers }) {
  return facts({
    Successor: wholeDigest(service),
    Predecessor: wholeDigest(predecessor),
    Cut: `After index ${number(cut.index)}, in its batch ${number(cut.batch)}${cut.time ? `, ${moment(cut.time)}` : ''}`,
    'Fork given up': given_up && ['The branch with ', digest(given_up.id, 16), ` as batch ${number(given_up.batch)}`],
    'Signed by': chips(signers),
  });
}
