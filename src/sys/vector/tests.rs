//! Each instruction set that this processor has, against plain loops.

use proptest::collection::vec;
use proptest::prelude::*;

use super::Vectors;

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn counts_and_combines(left in vec(any::<u8>(), 0..1200), right in vec(any::<u8>(), 0..1200)) {
        let mut wanted = left.clone();
        for (left, right) in wanted.iter_mut().zip(&right) {
            *left &= !right;
        }
        for vectors in Vectors::available() {
            let ones: u32 = left.iter().map(|byte| byte.count_ones()).sum();
            prop_assert_eq!(vectors.count_ones(&left), u64::from(ones));
            let mut combined = left.clone();
            vectors.combine(&mut combined, &right, |left, right| left & !right);
            prop_assert_eq!(&combined, &wanted);
        }
    }

    #[test]
    fn finds_the_first_other_byte(before in 0..1200usize, after in 0..600usize, filler: u8) {
        let bytes = [vec![filler; before], vec![filler ^ 4], vec![filler; after]].concat();
        for vectors in Vectors::available() {
            prop_assert_eq!(vectors.find_other(&bytes, filler), Some(before));
            prop_assert_eq!(vectors.find_other(&bytes[..before], filler), None);
        }
    }

    #[test]
    fn packs_and_raises_sextets(numbers in vec(0..64u8, 96), floor in vec(0..64u8, 96)) {
        let bit = |index: usize| (numbers[index / 6] >> (index % 6) & 1) << (index % 8);
        let wanted: Vec<u8> = (0..72).map(|byte| (8 * byte..8 * byte + 8).map(bit).sum()).collect();
        let highest: Vec<_> = numbers.iter().zip(&floor).map(|(a, b)| *a.max(b)).collect();
        for vectors in Vectors::available() {
            let mut packed = [[0; 24]; 3];
            let mut raised = floor.clone();
            vectors.pack_sextets(&mut packed, numbers.as_chunks().0);
            prop_assert_eq!(packed.as_flattened(), &wanted);
            vectors.raise_to_sextets(raised.as_chunks_mut().0, &packed);
            prop_assert_eq!(&raised, &highest);
        }
    }
}

#[test]
fn a_histogram_survives_long_runs_of_one_value() {
    for lowest in [0, 2, 60] {
        let bytes =
            [vec![62; 20_000], (lowest..64).collect(), vec![63; 32 + usize::from(lowest)]].concat();
        let wanted =
            std::array::from_fn(|value| bytes.iter().filter(|&&it| it == value as u8).count());
        for vectors in Vectors::available() {
            assert_eq!(vectors.histogram(bytes.as_chunks().0), wanted);
        }
    }
}
