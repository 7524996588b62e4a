//! Prefixes that the compiler checks.

/// Says that a key of this type begins with the fields `P`, for
/// [`TypedTable::starting_with`](crate::TypedTable::starting_with).
///
/// It is implemented for tuples of up to six fields, with `P` as the first field or as a shorter tuple of
/// the leading fields. For a struct, implement it yourself:
///
/// ```
/// # #[derive(serde::Deserialize, serde::Serialize)]
/// struct Visit { user: u64, second: u32 }
///
/// impl yieldstore::StartsWith<u64> for Visit {}
/// ```
#[diagnostic::on_unimplemented(message = "a key of type `{Self}` does not start with `{P}`")]
pub trait StartsWith<P: ?Sized> {}

macro_rules! tuple_prefixes {
    ($first:ident $($rest:ident)+) => {
        impl<$first, $($rest),+> StartsWith<$first> for ($first, $($rest),+) {}
        impl<$($rest),+> StartsWith<str> for (String, $($rest),+) {}
        tuple_prefixes!([$first] $($rest)+);
    };
    ([$($prefix:ident)+] $next:ident $($rest:ident)*) => {
        impl<$($prefix,)+ $next, $($rest),*> StartsWith<($($prefix,)+)>
            for ($($prefix,)+ $next, $($rest),*) {}
        tuple_prefixes!([$($prefix)+ $next] $($rest)*);
    };
    ([$($whole:ident)+]) => {};
}

tuple_prefixes!(A B);
tuple_prefixes!(A B C);
tuple_prefixes!(A B C D);
tuple_prefixes!(A B C D E);
tuple_prefixes!(A B C D E F);
